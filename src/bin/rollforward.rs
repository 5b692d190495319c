//! The `rollforward` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::rollforward::main()
}
