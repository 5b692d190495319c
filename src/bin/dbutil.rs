//! The `dbutil` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recover::dbutil::Arguments>()
}
