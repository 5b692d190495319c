//! The `jlogdup` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogdup::Arguments>()
}
