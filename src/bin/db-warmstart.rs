//! The `db-warmstart` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::db::Warmstart>()
}
