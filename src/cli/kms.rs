//! `kms`: a key management server for labs.

use std::{io::Write, net::SocketAddr, path::PathBuf, sync::Arc};

use serde_json::json;

use super::{Failure, mikey::read, warn};
use crate::{
    control::spec::from_json,
    daemon,
    kms::{self, Request, lab::Lab},
    mikey::{KeyPeriods, UidEncoding},
    net,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder that holds the security domain. Its secrets are in plain files
    #[arg(long, global = true, default_value = "kms")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create a security domain
    Init {
        /// The KMS's URI, like kms.example.org
        uri: String,
        /// Seconds that a user's keys last
        #[arg(long, default_value = "2419200", value_name = "SECONDS")]
        period: u64,
    },
    /// Serve the KMS interface over HTTPS until interrupted
    Serve {
        /// A loopback address
        #[arg(long, default_value = "127.0.0.1:8443")]
        listen: SocketAddr,
    },
    /// Add a user, and print their token. It is shown only once
    AddUser {
        /// The user's URI, like sip:alice@example.org
        user: String,
        /// Another URI that the user may have keys for. May be repeated
        #[arg(long, value_name = "URI")]
        alias: Vec<String>,
        /// Also give the user a TrK, which signs the exchange and wraps the keys
        #[arg(long)]
        trk: bool,
    },
    /// Print a user's key set for the present period, for closed networks and `mikey`
    Keyset {
        /// The token of a user without a TrK
        #[arg(long)]
        token: String,
    },
    /// Revoke a user's key sets
    RevokeUser {
        /// The user's URI
        user: String,
    },
    /// Offer another KMS's certificate in the certificate cache
    AddExternal {
        /// A KmsInit response of that KMS
        certificate: PathBuf,
    },
    /// Revoke such a certificate
    RevokeExternal {
        /// That KMS's URI
        uri: String,
    },
    /// Set the policy on redirects, like '{"hold": true}'
    Policy {
        /// The fields allow, report, require_signed, request_certificates and hold
        json: String,
    },
    /// Print the redirects that users have reported
    Reports,
}

impl From<kms::Error> for Failure {
    fn from(error: kms::Error) -> Self {
        Self::input(error)
    }
}

pub(super) fn run(args: Args, out: &mut dyn Write) -> Result<(), Failure> {
    let lab = match &args.command {
        Command::Init { uri, period } => Lab::create(
            &args.dir,
            uri,
            KeyPeriods::new(*period, 0).map_err(Failure::input)?,
            UidEncoding::default(),
        )?,
        _ => Lab::open(&args.dir)?,
    };
    let shown = match args.command {
        Command::Init { .. } => {
            json!({"certificate": lab.certificate_file(), "ca_file": lab.ca_file()})
        }
        Command::Serve { listen } => {
            let server = Arc::new(lab).serve(listen)?;
            writeln!(out, "This KMS is for labs only. It serves {}", server.url())?;
            return Ok(daemon::runtime()?.block_on(tokio::signal::ctrl_c())?);
        }
        Command::AddUser { user, alias, trk } => {
            let was_there = lab.has_user(&user)?;
            let credentials = lab.add_user(&user, &alias, trk)?;
            if was_there {
                warn(format_args!(
                    "{user:?} was a user already; their earlier token no longer works"
                ));
            }
            for name in alias
                .iter()
                .chain([&user])
                .filter(|it| !it.contains([':', '@']))
            {
                warn(format_args!(
                    "{name:?} is not a URI, so no handset will have this identity; write it like sip:{}@example.org",
                    name.escape_debug()
                ));
            }
            json!({"token": *credentials.token, "trk": credentials.protection.as_ref().map(|protection| &protection.trk), "ink": credentials.protection.as_ref().map(|protection| &protection.ink)})
        }
        Command::Keyset { token } => {
            let path = Request::KeyProv {
                uri: None,
                time: None,
            }
            .path();
            let reply = lab.answer(
                &token,
                &format!("https://localhost{path}"),
                &[],
                net::now().unix_millis(),
            );
            return if reply.status == 200 {
                Ok(writeln!(out, "{}", &*reply.body)?)
            } else {
                Err(Failure::input("--token: the KMS refuses it"))
            };
        }
        Command::RevokeUser { user } => return Ok(lab.revoke_user(&user)?),
        Command::AddExternal { certificate } => {
            json!({"added": lab.add_external(&read(&certificate)?)?})
        }
        Command::RevokeExternal { uri } => return Ok(lab.revoke_external(&uri)?),
        Command::Policy { json } => {
            return Ok(lab.set_policy(from_json(&json).map_err(Failure::input)?)?);
        }
        Command::Reports => json!(lab.reports()?),
    };
    Ok(writeln!(out, "{shown:#}")?)
}
