//! The `nbsqlimp` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::shadow::processes::Import>()
}
