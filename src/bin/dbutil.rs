//! The `dbutil` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recovery::dbutil::Arguments>()
}
