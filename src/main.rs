fn main() -> std::process::ExitCode {
    mcx_gateway::cli::main()
}
