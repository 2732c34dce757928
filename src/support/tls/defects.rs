//! What can be wrong with a certificate, in words that name the cause and the remedy.

use std::time::SystemTime;

use humantime::format_rfc3339_seconds as date;
use rustls::CertificateError;

const REMAKE: &str =
    "make one with `ratchet certs`, or with the openssl recipe in docs/security.md";

/// Each text follows "the certificate".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error(
        "is of X.509 version 1, as `openssl x509 -req` makes when it is given no extensions, and \
         so cannot name a host; {REMAKE}"
    )]
    Version1,
    #[error(
        "is an authority's (CA:TRUE), as `openssl req -x509` makes by default, and nodes and \
         Ratchet's clients do not accept that as a node's own; {REMAKE}"
    )]
    Authority,
    #[error(
        "has no subjectAltName, and nodes and Ratchet's clients do not look for the host's name \
         anywhere else; {REMAKE}"
    )]
    NoNames,
    #[error("has an extendedKeyUsage without {0}; have it issued with that usage, or {REMAKE}")]
    LacksPurpose(&'static str),
    #[error("has a keyUsage without digitalSignature, which some clients insist on; {REMAKE}")]
    CannotSign,
    #[error("expired at {}; renew it, or correct this machine's clock", date(*.0))]
    Expired(SystemTime),
    #[error("is not valid until {}; wait, or correct this machine's clock", date(*.0))]
    NotYetValid(SystemTime),
    #[error(
        "is not signed by an authority in --peer-ca; add its authority to that file on every node, \
         and put any intermediate certificates after the node's own"
    )]
    UnknownAuthority,
    #[error("does not pass the check that peers make: {0}; {REMAKE}")]
    Other(String),
}

impl Defect {
    /// The defect that made TLS refuse a certificate, if rustls has no words of its own for it.
    pub fn behind(error: &rustls::Error) -> Option<Self> {
        let rustls::Error::InvalidCertificate(error) = error else { return None };
        match error {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                Some(Self::UnknownAuthority)
            }
            // rustls passes these on from its verifier, whose type of error it does not export.
            CertificateError::Other(other) => match format!("{other:?}") {
                name if name.contains("CaUsedAsEndEntity") => Some(Self::Authority),
                name if name.contains("UnsupportedCertVersion") => Some(Self::Version1),
                _ => None,
            },
            _ => None,
        }
    }
}
