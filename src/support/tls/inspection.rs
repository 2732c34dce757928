//! Looks over a node's own certificate when it is loaded.
//!
//! TLS checks only the other end's certificate. Without this, a node would learn that its own is
//! no good from a terse alert, if at all, and a bad renewal would cut it off from everyone.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use tracing::warn;
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate};

use super::Defect;

/// Who is shown a certificate.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    Clients,
    /// They are assumed to check it as this node checks theirs.
    Peers(&'a dyn ClientCertVerifier),
}

/// How many of its audience accept a certificate.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum AcceptedBy {
    Nobody,
    /// curl, for one, takes a self-signed authority's certificate that has no subjectAltName.
    LenientCallers,
    Everyone,
}

/// Decides which of the certificates that appear in one file are put to use.
pub struct Inspector {
    path: PathBuf,
    in_use: Option<Findings>,
}

impl Inspector {
    pub fn of(path: PathBuf) -> Self {
        Self { path, in_use: None }
    }

    /// Refuses a certificate that fewer would accept than the one in use. So the first is always
    /// admitted, and any can replace one that has expired. Warns of the defects of what it admits.
    pub fn admit(&mut self, chain: &[CertificateDer], audience: Audience) -> Result<(), String> {
        let (found, now) = (Findings::of(chain, audience), SystemTime::now());
        let describe = |(defect, _)| format!("the certificate {:?} {defect}", self.path);
        let mut defects = found.defects_at(now);
        defects.sort_by_key(|&(_, accepted_by)| accepted_by);
        if self.in_use.as_ref().is_some_and(|it| it.accepted_by(now) > found.accepted_by(now)) {
            return Err(describe(defects.remove(0)));
        }
        let audience = match audience {
            Audience::Clients => "clients",
            Audience::Peers(_) => "peers",
        };
        for defect in defects {
            warn!("{audience} may refuse this node: {}", describe(defect));
        }
        self.in_use = Some(found);
        Ok(())
    }
}

#[derive(Default)]
struct Findings {
    /// The defects that time does not change.
    lasting: Vec<(Defect, AcceptedBy)>,
    validity: Option<RangeInclusive<SystemTime>>,
}

impl Findings {
    fn of(chain: &[CertificateDer], audience: Audience) -> Self {
        let Some((own, intermediates)) = chain.split_first() else { return Self::default() };
        // This parser is stricter than that of TLS, so its failure proves nothing.
        let mut findings = Certificate::from_der(own)
            .map(|own| Self::of_fields(own.tbs_certificate(), audience))
            .unwrap_or_default();
        // The verifier stops at the first defect, and would only repeat one that has been found.
        if let Audience::Peers(verifier) = audience
            && findings.accepted_by(SystemTime::now()) > AcceptedBy::Nobody
            && let Err(error) = verifier.verify_client_cert(own, intermediates, UnixTime::now())
        {
            let defect = Defect::behind(&error).unwrap_or_else(|| Defect::Other(summary(&error)));
            findings.lasting.push((defect, AcceptedBy::Nobody));
        }
        findings
    }

    fn of_fields(fields: &TbsCertificate, audience: Audience) -> Self {
        let for_peers = matches!(audience, Audience::Peers(_));
        // Peers are never lenient.
        let lenient = if for_peers { AcceptedBy::Nobody } else { AcceptedBy::LenientCallers };
        let mut lasting = Vec::new();
        if let Ok(Some((_, BasicConstraints { ca: true, .. }))) = fields.get_extension() {
            lasting.push((Defect::Authority, lenient));
        }
        if let Ok(None) = fields.get_extension::<SubjectAltName>() {
            lasting.push((Defect::NoNames, lenient));
        }
        if let Ok(Some((_, ExtendedKeyUsage(purposes)))) = fields.get_extension() {
            if !purposes.contains(&ID_KP_SERVER_AUTH) {
                lasting.push((Defect::LacksPurpose("serverAuth"), AcceptedBy::Nobody));
            }
            // A node both takes its peers' calls and makes its own.
            if for_peers && !purposes.contains(&ID_KP_CLIENT_AUTH) {
                lasting.push((Defect::LacksPurpose("clientAuth"), AcceptedBy::Nobody));
            }
        }
        // rustls, and so a peer, does not look at this extension.
        if let Ok(Some((_, usage))) = fields.get_extension::<KeyUsage>()
            && !for_peers
            && !usage.digital_signature()
        {
            lasting.push((Defect::CannotSign, AcceptedBy::LenientCallers));
        }
        let dates = fields.validity();
        let validity = dates.not_before.to_system_time()..=dates.not_after.to_system_time();
        Self { lasting, validity: Some(validity) }
    }

    fn defects_at(&self, now: SystemTime) -> Vec<(Defect, AcceptedBy)> {
        let untimely = match &self.validity {
            Some(validity) if now < *validity.start() => {
                Some(Defect::NotYetValid(*validity.start()))
            }
            Some(validity) if now > *validity.end() => Some(Defect::Expired(*validity.end())),
            _ => None,
        };
        let untimely = untimely.map(|defect| (defect, AcceptedBy::Nobody));
        untimely.into_iter().chain(self.lasting.iter().cloned()).collect()
    }

    fn accepted_by(&self, now: SystemTime) -> AcceptedBy {
        let verdicts = self.defects_at(now).into_iter().map(|(_, accepted_by)| accepted_by);
        verdicts.min().unwrap_or(AcceptedBy::Everyone)
    }
}

/// When each of these certificates ends, counted from 1970.
pub fn ends(certificates: &[CertificateDer]) -> impl Iterator<Item = Duration> {
    let parsed = certificates.iter().flat_map(|it| Certificate::from_der(it));
    parsed.map(|it| it.tbs_certificate().validity().not_after.to_unix_duration())
}

/// rustls's words for a date have the present time in them, so the warning would never be the same
/// twice, and would be logged at every attempt.
fn summary(error: &rustls::Error) -> String {
    use rustls::CertificateError::{ExpiredContext, NotValidYetContext};
    match error {
        rustls::Error::InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => {
            "an intermediate certificate has expired, or is not valid yet".into()
        }
        error => error.to_string(),
    }
}
