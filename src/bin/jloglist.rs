//! The `jloglist` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jloglist::Arguments>()
}
