//! The `jfile` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jfile::Arguments>()
}
