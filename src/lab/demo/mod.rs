//! `demo`: a real gateway and simulated handsets on loopback. Every line reports what was seen.

mod capture;
mod chatter;
mod group;
mod key_chain;
mod relay;
mod stage;
mod stay;

use std::{io::Write, path::PathBuf};

use stage::Stage;

use super::{Error, LocalGateway};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Afterwards, keep calls going for this long and print the status page's address
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "3600", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    keep_running: Option<u64>,
    /// Write the packets of the first calls to this pcapng file, and their keys beside it, for `inspect`
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
}

pub(crate) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let domains = key_chain::Domains::start()?;
    let gateway = LocalGateway::start(&format!("network.workers = 1\n{}", domains.settings()?))?;
    writeln!(
        out,
        "A gateway is running at {}, with simulated handsets around it.",
        gateway.client.url()
    )?;
    let mut stage = Stage::new(&gateway.client, out);
    relay::play(&mut stage)?;
    group::play(&mut stage)?;
    // The last scenes make their keys in other ways.
    let capture = std::mem::take(&mut stage.capture);
    key_chain::play(&mut stage, &domains)?;
    stage.count_packets()?;
    if let Some(path) = &args.capture {
        let keys = capture.write(path)?;
        let (path, keys) = (path.display(), keys.display());
        writeln!(
            out,
            "\nTo read the capture: mcx-gateway inspect {path} --keys {keys}"
        )?;
    }
    args.keep_running.map_or(Ok(()), |seconds| {
        stay::play(&gateway, std::time::Duration::from_secs(seconds), out)
    })
}
