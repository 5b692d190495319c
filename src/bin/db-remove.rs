//! The `db-remove` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Remove>()
}
