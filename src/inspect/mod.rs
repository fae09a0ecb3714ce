//! The `inspect` command: describes and decrypts captured packets, and names interop mistakes.

mod args;
mod decrypt;
mod describe;
mod error;
mod frame;
mod input;
mod keyring;
mod message;
mod report;
#[cfg(test)]
mod tests;
mod tunnel;
mod write;

use std::io::{self, Read, Write};
use std::ops::ControlFlow;

pub use args::Args;
pub(crate) use args::Show;
pub(crate) use error::Error;

use decrypt::Decryptor;
use input::Input;
use keyring::Keyring;
use report::Report;
use write::DecryptedCapture;

/// Prints a record for each packet, then a summary. Packets that fail to decrypt are findings,
/// not errors. A damaged file is an error, after everything before the damage has been handled.
pub(crate) fn run(args: Args, out: &mut dyn Write) -> Result<(), Error> {
    run_with_stdin(args, &mut io::stdin().lock(), out)
}

/// As [`run`], with the source that `-` stands for.
pub fn run_with_stdin(args: Args, stdin: &mut dyn Read, out: &mut dyn Write) -> Result<(), Error> {
    let keyring = Keyring::load(&args)?;
    let input = Input::open(&args, stdin)?;
    let mut copy = DecryptedCapture::create(&args)?;
    let mut decryptor = Decryptor::new(&keyring, matches!(input, Input::Packet { .. }));
    let mut report = Report::new(&args, out);
    let read = input.for_each_frame(|frame| {
        let described = describe::frame(frame, &args.ports, &mut decryptor);
        if let Some(copy) = &mut copy {
            copy.add(
                frame,
                described
                    .as_ref()
                    .and_then(|record| record.clear.as_deref()),
            )?;
        }
        if let Some(record) = &described {
            report.add(record)?;
        }
        // A reader that has seen enough must not cut the written capture short.
        Ok(if report.is_closed() && copy.is_none() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    });
    let written = copy.map_or(Ok(()), DecryptedCapture::finish);
    let reported = report.finish();
    read.and(written).and(reported)
}
