//! Message types (TS 24.581 9.2.2.1).

use std::fmt;

use crate::floor::frame::AppName;

/// The name of messages from a client.
const CLIENT: AppName = AppName(*b"MCV0");
/// The name of messages from the server.
const SERVER: AppName = AppName(*b"MCV1");
/// The name of messages that go either way.
const EITHER: AppName = AppName(*b"MCV2");

macro_rules! message_types {
    ($($variant:ident = $name:ident, $code:literal, $title:literal;)*) => {
        /// The type of a transmission control message. Codes repeat from one name to the next, so
        /// a type is a name and a code.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum MessageType {
            $(#[doc = $title] $variant,)*
        }

        impl MessageType {
            pub(crate) const ALL: [Self; [$($code),*].len()] = [$(Self::$variant),*];

            /// The name of the APP packet.
            pub fn name(self) -> AppName {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The subtype without its acknowledgement bit.
            pub fn code(self) -> u8 {
                match self {
                    $(Self::$variant => $code,)*
                }
            }
        }

        impl fmt::Display for MessageType {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $title,)*
                })
            }
        }
    };
}

message_types! {
    Request = CLIENT, 0, "Transmission Request";
    Release = CLIENT, 2, "Transmission Release";
    QueuePositionRequest = CLIENT, 3, "Queue Position Request";
    ReceiveRequest = CLIENT, 4, "Receive Media Request";
    RemoteRequest = CLIENT, 7, "Remote Transmission Request";
    RemoteCancelRequest = CLIENT, 8, "Remote Transmission Cancel Request";
    Granted = SERVER, 0, "Transmission Granted";
    Rejected = SERVER, 1, "Transmission Rejected";
    ArbitrationTaken = SERVER, 2, "Transmission Arbitration Taken";
    ArbitrationRelease = SERVER, 3, "Transmission Arbitration Release";
    Revoked = SERVER, 4, "Transmission Revoked";
    QueuePositionInfo = SERVER, 5, "Queue Position Info";
    Notification = SERVER, 6, "Media Transmission Notification";
    ReceiveResponse = SERVER, 7, "Receive Media Response";
    ReceptionNotification = SERVER, 8, "Media Reception Notification";
    CancelNotify = SERVER, 10, "Transmission Cancel Request Notify";
    RemoteResponse = SERVER, 11, "Remote Transmission Response";
    RemoteCancelResponse = SERVER, 12, "Remote Transmission Cancel Response";
    OverrideNotification = SERVER, 13, "Media Reception Override Notification";
    EndNotify = SERVER, 14, "Transmission End Notify";
    Idle = SERVER, 15, "Transmission Idle";
    EndRequest = EITHER, 0, "Transmission End Request";
    EndResponse = EITHER, 1, "Transmission End Response";
    ReceptionEndRequest = EITHER, 2, "Media Reception End Request";
    ReceptionEndResponse = EITHER, 3, "Media Reception End Response";
    Ack = EITHER, 4, "Transmission Control Ack";
}

impl MessageType {
    /// Whether transmission control messages have this name.
    pub fn has_name(name: AppName) -> bool {
        [CLIENT, SERVER, EITHER].contains(&name)
    }

    /// The type with this name and code, or `None` if there is none.
    pub fn from_code(name: AppName, code: u8) -> Option<Self> {
        let mut all = Self::ALL.into_iter();
        all.find(|kind| kind.name() == name && kind.code() == code)
    }

    /// Whether a message of this type can ask for an Ack.
    pub fn has_ack_bit(self) -> bool {
        self != Self::Ack
    }

    /// Whether a client may send it.
    pub fn is_from_client(self) -> bool {
        self.name() != SERVER
    }
}
