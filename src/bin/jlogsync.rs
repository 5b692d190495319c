//! The `jlogsync` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogsync::Arguments>()
}
