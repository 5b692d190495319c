//! The `dbrecov` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recovery::dbrecov::Arguments>()
}
