//! The `jchmod` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jchmod::Arguments>()
}
