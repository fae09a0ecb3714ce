//! The command line.

use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

const EXAMPLES: &str = "\
Examples:
  mcx-gateway inspect call.pcapng
  mcx-gateway inspect call.pcapng --keys gateway.toml --write clear.pcapng
  mcx-gateway inspect --hex '80cc0003 12345678 4d435054 00020500'
  tcpdump -U -w - udp | mcx-gateway inspect - --show control";

/// Decode and decrypt captured packets, and find out why one is refused
#[derive(clap::Args, Default)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A pcap or pcapng file, or a text file with one packet in hex; - reads standard input
    #[arg(value_name = "FILE", required_unless_present = "hex")]
    pub input: Option<PathBuf>,

    /// One packet in hex: a UDP payload, an IP packet or a whole frame
    #[arg(long, conflicts_with = "input")]
    pub hex: Option<String>,

    /// A key, in hex; repeatable. Other users of this host can see it, so prefer --keys
    // Parsed later, because clap would repeat a faulty value in its error.
    #[arg(long = "key", value_name = "ID:KEY:RAND[:CS-ID]")]
    pub keys: Vec<Zeroizing<String>>,

    /// A TOML file with a table keys.NAME for each key, such as a gateway's configuration
    #[arg(long = "keys", value_name = "FILE")]
    pub keys_file: Option<PathBuf>,

    /// The MCPTT ID of a possible talker, needed for 4-octet group MKIs; repeatable
    #[arg(long = "user", value_name = "URI")]
    pub users: Vec<String>,

    /// Look only at UDP datagrams from or to this port; repeatable
    #[arg(long = "port", value_name = "PORT")]
    pub ports: Vec<u16>,

    /// Which packets to print; the summary counts the others too
    #[arg(long, value_enum, default_value_t, value_name = "WHAT")]
    pub show: Show,

    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,

    /// Write a pcapng file in which every packet that could be decrypted is in the clear
    #[arg(long, short, value_name = "FILE")]
    pub write: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Show {
    /// Every packet
    #[default]
    All,
    /// RTCP and SRTCP, which carry floor control
    Control,
    /// Packets that are faulty, incomplete or under a key that was not given
    Problems,
    /// No packets
    Summary,
}

impl Args {
    /// `None` for standard input and for `--hex`.
    pub(super) fn input_file(&self) -> Option<&Path> {
        self.input.as_deref().filter(|path| *path != "-")
    }
}
