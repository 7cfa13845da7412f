fn main() -> std::process::ExitCode {
    remaphore::terminal::main("remaphorectl", remaphore::ctl::run)
}
