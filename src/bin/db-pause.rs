//! The `db-pause` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Pause>()
}
