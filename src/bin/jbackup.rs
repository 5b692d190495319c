//! The `jbackup` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::backup::jbackup::Arguments>()
}
