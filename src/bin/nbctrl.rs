//! The `nbctrl` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::shadow::nbctrl::Arguments>()
}
