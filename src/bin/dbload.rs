//! The `dbload` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recovery::load::Load>()
}
