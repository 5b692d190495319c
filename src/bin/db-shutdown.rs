//! The `db-shutdown` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Shutdown>()
}
