//! The `jlogadmin` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogadmin::Arguments>()
}
