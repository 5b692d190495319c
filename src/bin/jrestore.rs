//! The `jrestore` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::backup::jrestore::Arguments>()
}
