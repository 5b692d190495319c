//! The `jlogsql` command.

fn main() -> std::process::ExitCode {
    rollforward::cli::main::<rollforward::cli::jlogsql::Arguments>()
}
