//! The `jlogmonitor` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogmonitor::Arguments>()
}
