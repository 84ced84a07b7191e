//! The `mendfs` command.

fn main() -> std::process::ExitCode {
    mendfs::main()
}
