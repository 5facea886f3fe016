#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    mcastd::cli::main()
}
