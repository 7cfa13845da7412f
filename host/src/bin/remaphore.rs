fn main() -> std::process::ExitCode {
    remaphore::terminal::main("remaphore", remaphore::cli::run)
}
