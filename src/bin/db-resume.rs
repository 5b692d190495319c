//! The `db-resume` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Resume>()
}
