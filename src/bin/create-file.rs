//! The `create-file` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::create_file::Arguments>()
}
