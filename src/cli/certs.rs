//! `ratchet certs`: a certificate authority, and a certificate from it for each node.

use std::fs::{self, DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use clap::Args;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SerialNumber,
};
use rustls::pki_types::{ServerName, UnixTime};

use super::Error;
use crate::support::tls;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const AUTHORITY: &str = "ca";
const AUTHORITY_DAYS: u32 = 20 * 365;
/// For health checks and commands on the node's own machine.
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(Args)]
pub struct Flags {
    /// Where the files go. An authority or a key that is there is used again
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// Each node's name or IP address, as others dial it; commas give one node several, and
    /// *.DOMAIN stands for every name directly under DOMAIN
    #[arg(value_name = "HOST[,HOST...]", required = true, value_parser = names)]
    nodes: Vec<Names>,

    /// How long the nodes' certificates last
    #[arg(long, default_value_t = 825, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

/// Never empty. The first also names the files.
#[derive(Clone)]
struct Names(Vec<String>);

fn names(text: &str) -> Result<Names, String> {
    let name = |name: &str| match ServerName::try_from(name.strip_prefix("*.").unwrap_or(name)) {
        Ok(_) if name.eq_ignore_ascii_case(AUTHORITY) => {
            Err("that is the name of the authority's files".into())
        }
        Ok(_) => Ok(name.to_owned()),
        Err(_) => Err(format!("{name:?} is not a host's name or IP address, without a port")),
    };
    text.split(',').map(name).collect::<Result<_, _>>().map(Names)
}

pub fn run(Flags { directory, nodes, days }: Flags) -> Result<(), Error> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&directory);
    made.map_err(|error| format!("cannot make {directory:?}: {error}"))?;
    let file = |name: &str, extension: &str| directory.join(format!("{name}.{extension}"));
    let authority_file = file(AUTHORITY, "crt");
    let authority = authority(&authority_file, &file(AUTHORITY, "key"))?;
    let verifier = tls::verifier(tls::roots(&authority_file)?)?;

    let mut report = String::new();
    for Names(names) in &nodes {
        let mut params = params(&names[0], days)?;
        let extra = LOOPBACK.into_iter().map(String::from).filter(|it| !names.contains(it));
        params.subject_alt_names =
            CertificateParams::new([names.clone(), extra.collect()].concat())?.subject_alt_names;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        // A node both takes its peers' calls and makes its own.
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);

        let (certificate_file, key_file) = (file(&names[0], "crt"), file(&names[0], "key"));
        let certificate = params.signed_by(&key(&key_file)?, &authority)?;
        verifier.verify_client_cert(certificate.der(), &[], UnixTime::now()).map_err(|error| {
            format!("{authority_file:?} is not an authority that this command made, or not that of the key beside it ({error}); choose another directory")
        })?;
        save(&certificate_file, &certificate.pem(), 0o644)?;
        report += &format!(
            "{}, until {}:\n  --tls-cert {} --tls-key {} --peer-ca {}\n",
            names[0],
            params.not_after.date(),
            certificate_file.display(),
            key_file.display(),
            authority_file.display(),
        );
    }
    report += &format!(
        "Clients need --ca-file {}. Keep {} off the nodes: whoever has it can join the cluster.\n",
        authority_file.display(),
        file(AUTHORITY, "key").display(),
    );
    let _ = std::io::stdout().write_all(report.as_bytes());
    Ok(())
}

fn authority(certificate_file: &Path, key_file: &Path) -> Result<Issuer<'static, KeyPair>, Error> {
    if certificate_file.exists() && !key_file.exists() {
        return Err(format!("{certificate_file:?} cannot sign without {key_file:?}; bring that back, or choose another directory").into());
    }
    let key = key(key_file)?;
    // Two authorities that are trusted side by side, during a change, must differ in name.
    let fingerprint = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, key.public_key_raw());
    let tag: String = fingerprint.as_ref()[..4].iter().map(|byte| format!("{byte:02x}")).collect();
    let mut params = params(&format!("Ratchet CA {tag}"), AUTHORITY_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if !certificate_file.exists() {
        save(certificate_file, &params.self_signed(&key)?.pem(), 0o644)?;
    }
    Ok(Issuer::new(params, key))
}

fn params(name: &str, days: u32) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // The default comes from the key, which a renewal keeps.
    let serial: [u8; 16] = aws_lc_rs::rand::generate(&aws_lc_rs::rand::SystemRandom::new())
        .or(Err("there is no randomness"))?
        .expose();
    params.serial_number = Some(SerialNumber::from_slice(&serial));
    // From yesterday, for a node whose clock is behind.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    Ok(params)
}

/// A renewal keeps the key, so that a node never meets a new certificate beside an old key.
fn key(path: &Path) -> Result<KeyPair, Error> {
    if path.exists() {
        let unfit = |_| format!("{path:?} is not a key that this command made; move it away");
        return Ok(KeyPair::from_pem(&tls::read_pem(path)?).map_err(unfit)?);
    }
    let key = KeyPair::generate()?;
    save(path, &key.serialize_pem(), 0o600)?;
    Ok(key)
}

fn save(path: &Path, text: &str, mode: u32) -> Result<(), String> {
    let save = || {
        let mut draft = tempfile::NamedTempFile::new_in(path.with_file_name("."))?;
        draft.write_all(text.as_bytes())?;
        fs::set_permissions(&draft, Permissions::from_mode(mode))?;
        draft.as_file().sync_all()?;
        draft.persist(path).map(drop).map_err(|failure| failure.error)
    };
    save().map_err(|error| format!("cannot write {path:?}: {error}"))
}
