//! The `dbstore` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::recover::store::Dbstore>()
}
