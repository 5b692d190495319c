//! The `jlogstatus` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogstatus::Arguments>()
}
