//! The `nbsqlsyn` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::shadow::nbsqlsyn::Arguments>()
}
