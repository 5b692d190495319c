//! The `db-status` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Status>()
}
