//! The `mcx-gateway` command.

fn main() -> std::process::ExitCode {
    mcx_gateway::internal::cli::main()
}
