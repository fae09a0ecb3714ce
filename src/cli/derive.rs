//! `derive`: the SRTP master key and salt that a distributed key yields.

use std::{io::Write, str::FromStr};

use serde_json::json;

use super::Failure;
use crate::keys::{CsId, HexError, Key, KeyId, Mki, MkiForm, Purpose, Service};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The key: 32 hex digits
    #[arg(long, value_name = "HEX")]
    key: String,
    /// Its ID: 8 hex digits, of which the first gives the purpose
    #[arg(long, value_name = "HEX")]
    id: String,
    /// The RAND of its MIKEY message: 32 hex digits
    #[arg(long, value_name = "HEX")]
    rand: String,
    /// The talker, whose GUK-ID a GMK needs
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The crypto session ID [default: MCPTT's for the purpose; for a PCK, the initiator's]
    #[arg(long, value_name = "N")]
    cs_id: Option<u8>,
}

pub(super) fn run(args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let id: KeyId = hex_argument("id", &args.id)?;
    let purpose = match (id.purpose(), args.cs_id) {
        (Some(purpose), _) => purpose,
        (None, Some(_)) if args.user.is_some() => Purpose::Gmk,
        (None, Some(_)) => Purpose::Csk,
        (None, None) => {
            return Err(Failure::input(
                "--id: its first digit is no known purpose (0 to 6), so give --cs-id",
            ));
        }
    };
    let key = Key {
        id,
        purpose,
        tgk: hex_argument("key", &args.key)?,
        rand: hex_argument("rand", &args.rand)?,
        cs_id: args.cs_id.map(CsId),
    };
    let csb = key.csb_id(args.user.as_deref()).ok_or_else(|| {
        Failure::input("--user: each talker has a master key of their own under a GMK, so name one")
    })?;
    let cs = key.cs_id(Service::Mcptt, true);
    let master = key.master_key(cs, csb);
    let derived = json!({
        "purpose": purpose,
        "cs_id": cs.0,
        "csb_id": format!("{:08x}", csb.0),
        "mki": Mki::new(if purpose == Purpose::Gmk { MkiForm::Long } else { MkiForm::Short }, id, csb).to_string(),
        "master_key": hex::encode(master.key.expose()),
        "master_salt": hex::encode(master.salt.expose()),
    });
    Ok(writeln!(out, "{derived:#}")?)
}

/// The argument parser's own errors would repeat the key.
pub(super) fn hex_argument<T: FromStr<Err = HexError>>(
    flag: &str,
    text: &str,
) -> Result<T, Failure> {
    text.parse()
        .map_err(|error| Failure::input(format!("--{flag}: {error}")))
}
