//! `demo`: a real gateway and simulated handsets on loopback. Every line reports what was seen.

mod group;
mod key_chain;
mod relay;
mod stage;

use std::io::Write;

use stage::Stage;

use super::{Error, LocalGateway};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Args, out: &mut dyn Write) -> Result<(), Error> {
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
    key_chain::play(&mut stage, &domains)?;
    stage.count_packets()
}
