//! The `dbrecov` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recover::dbrecov::Arguments>()
}
