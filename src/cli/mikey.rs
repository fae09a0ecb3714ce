//! `mikey`: opens and makes I_MESSAGEs with keys from files.

use std::{
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use serde_json::json;

use super::{Failure, derive::hex_argument};
use crate::{
    control::spec::Timestamp,
    keys::{Key, KeyId},
    kms,
    mikey::{
        Domain, Identity, KeyParameters, KeySet, OpenError, OpenOptions, Opener, ParametersType,
        SealOptions, Sealer, encoding, message::SignedMessage,
    },
    net, text, xmlsec,
};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Verify and open a message, whatever its age
    Open {
        #[command(flatten)]
        files: KmsFiles,
        /// The sender. Required if the message hides it
        #[arg(long, value_name = "URI")]
        from: Option<String>,
        /// Print the key and its RAND too
        #[arg(long)]
        show_key: bool,
        /// The message: binary, base64, hex or SDP. "-" is standard input
        file: PathBuf,
    },
    /// Make a message, signed by the key set's user, and print it in base64
    Seal {
        #[command(flatten)]
        files: KmsFiles,
        /// The recipient
        #[arg(long, value_name = "URI")]
        to: String,
        /// The recipient's KMS, among the certificates [default: the sender's]
        #[arg(long, value_name = "URI")]
        kms: Option<String>,
        /// The key's ID: 8 hex digits, of which the first gives the purpose
        #[arg(long, value_name = "HEX")]
        id: String,
        /// The key: 32 hex digits
        #[arg(long, value_name = "HEX")]
        key: String,
        /// Its RAND: 32 hex digits
        #[arg(long, value_name = "HEX")]
        rand: String,
        /// A group that the key is for. May be repeated
        #[arg(long, value_name = "URI")]
        group: Vec<String>,
        /// Send UIDs in place of both URIs
        #[arg(long)]
        hide_identities: bool,
        /// Put an element ID and a length before the key parameters
        #[arg(long)]
        framed_parameters: bool,
        /// The message type of the key parameters, in decimal
        #[arg(long, value_name = "NUMBER", default_value_t = ParametersType::default().0)]
        parameters_message_type: u8,
        /// Leave the key parameters out if they say nothing
        #[arg(long)]
        omit_empty_parameters: bool,
        /// Print an a=key-mgmt line
        #[arg(long)]
        sdp: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct KmsFiles {
    /// A KmsInit or KmsCertCache response
    #[arg(long, value_name = "XML")]
    certificate: PathBuf,
    /// A KmsKeyProv response
    #[arg(long, value_name = "XML")]
    keyset: PathBuf,
}

impl KmsFiles {
    fn read(&self) -> Result<(Vec<Domain>, Vec<KeySet>), Failure> {
        let refuse = |flag, path: &Path, error| {
            Failure::input(format!("{flag} {}: {error}", path.display()))
        };
        let domains = kms::read_domains(&read(&self.certificate)?);
        let domains = domains.map_err(|error| refuse("--certificate", &self.certificate, error))?;
        let key_sets = kms::read_key_sets(domains, &read(&self.keyset)?);
        key_sets.map_err(|error| refuse("--keyset", &self.keyset, error))
    }
}

/// Says whom a message is for, and whose keys are held.
fn wrong_recipient(input: &[u8], key_sets: &[KeySet]) -> Option<String> {
    let octets = encoding::decode(input).ok()?;
    let recipient = match SignedMessage::parse(&octets)
        .ok()?
        .message
        .parties
        .responder
    {
        Identity::Uri(uri) => format!("{uri:?}"),
        Identity::Hidden(_) => "a hidden identity".into(),
    };
    let holder = key_sets.first()?.user();
    Some(format!(
        "the message is for {recipient}, and --keyset has the keys of {holder:?}"
    ))
}

pub(super) fn read(path: &Path) -> Result<zeroize::Zeroizing<Vec<u8>>, Failure> {
    let file = if path == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        path
    };
    text::read_bytes(file, xmlsec::MAX_SIZE)
        .map_err(|error| Failure::input(format!("cannot read {}: {error}", path.display())))
}

pub(super) fn run(command: Command, out: &mut dyn Write) -> Result<(), Failure> {
    let now = net::now().unix_millis();
    match command {
        Command::Open {
            files,
            from,
            show_key,
            file,
        } => {
            let (domains, key_sets) = files.read()?;
            let opener = Opener {
                key_sets: &key_sets,
                domains: &domains,
                options: OpenOptions {
                    clock_window: Duration::MAX,
                    ..OpenOptions::default()
                },
            };
            let input = read(&file)?;
            let opened = opener.open(&input, from.as_deref(), now).map_err(|error| {
                let explained = match error {
                    OpenError::NotForUs => wrong_recipient(&input, &key_sets),
                    _ => None,
                };
                Failure::Input(explained.unwrap_or_else(|| error.to_string()))
            })?;
            let (key, validity) = (&opened.key, opened.parameters.validity);
            let mut shown = json!({
                "purpose": key.purpose, "id": key.id.to_string(), "revoked": validity.revoked,
                "from": opened.sender, "to": opened.recipient, "sent_at": Timestamp(opened.sent_at),
                "activates_at": validity.activates_at.map(Timestamp), "expires_at": validity.expires_at.map(Timestamp),
                "groups": opened.parameters.groups, "text": opened.parameters.text,
            });
            if show_key {
                (shown["key"], shown["rand"]) = (
                    hex::encode(key.tgk.expose()).into(),
                    hex::encode(key.rand.expose()).into(),
                );
            }
            Ok(writeln!(out, "{shown:#}")?)
        }
        Command::Seal {
            files,
            to,
            kms,
            id,
            key,
            rand,
            group,
            hide_identities,
            framed_parameters,
            parameters_message_type,
            omit_empty_parameters,
            sdp,
        } => {
            let ((domains, key_sets), id) = (files.read()?, hex_argument::<KeyId>("id", &id)?);
            let purpose = id
                .purpose()
                .ok_or_else(|| Failure::input("--id: its first digit is no known purpose"))?;
            let key = Key {
                id,
                purpose,
                tgk: hex_argument("key", &key)?,
                rand: hex_argument("rand", &rand)?,
                cs_id: None,
            };
            let sender = key_sets
                .iter()
                .find(|keys| keys.covers(now))
                .ok_or_else(|| Failure::input("--keyset: it has no keys for the present period"))?;
            let domain = domains
                .iter()
                .find(|domain| domain.kms_uri == *kms.as_ref().unwrap_or(&sender.domain().kms_uri));
            let domain = domain
                .ok_or_else(|| Failure::input("--kms: --certificate has none of this KMS"))?;
            let parameters = KeyParameters {
                groups: group,
                ..KeyParameters::default()
            };
            let sealer = Sealer {
                sender,
                key: &key,
                parameters: &parameters,
                options: SealOptions {
                    hide_identities,
                    framed_parameters,
                    parameters_type: ParametersType(parameters_message_type),
                    omit_empty_parameters,
                    ..SealOptions::default()
                },
            };
            let message = sealer
                .seal(&to, domain, now, &mut rand::rng())
                .map_err(Failure::input)?;
            Ok(writeln!(
                out,
                "{}",
                if sdp {
                    encoding::to_sdp(&message)
                } else {
                    encoding::to_base64(&message)
                }
            )?)
        }
    }
}
