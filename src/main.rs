//! The `reelfs` program.

fn main() -> std::process::ExitCode {
    reelfs::program()
}
