//! The `dbload` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recover::load::Load>()
}
