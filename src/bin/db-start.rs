//! The `db-start` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Start>()
}
