//! The `nbdir` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::shadow::nbdir::Arguments>()
}
