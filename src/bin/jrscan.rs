//! The `jrscan` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jrscan::Arguments>()
}
