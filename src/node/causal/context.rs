//! Contexts as clients hold them.
//!
//! A node that is cut off cannot tell whether another ever issued a dot, and a context with dots from
//! the future, or from another key, would swallow writes that nobody has seen. So each is signed,
//! together with its key, by the node that gave it out.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use subtle::ConstantTimeEq;

use super::{Causal, Failure};
use crate::cad::NodeId;
use crate::causal::Context;
use crate::support::codec;
use crate::types::Key;

const TAG_BYTES: usize = 12;
const ID_BYTES: usize = 8;

impl Causal {
    pub(super) fn sign(&self, key: &Key, context: &Context) -> Result<String, Failure> {
        let body = [&self.id.to_le_bytes()[..], &codec::encode(context)].concat();
        let tag = self.tag(self.id, key, &body).ok_or(Failure::Unavailable)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode([&tag.as_ref()[..TAG_BYTES], &body].concat()))
    }

    pub(super) fn verify(&self, key: &Key, text: &[u8]) -> Result<Context, Failure> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).or(Err(Failure::InvalidContext))?;
        let (claimed, body) = bytes.split_at_checked(TAG_BYTES).ok_or(Failure::InvalidContext)?;
        let (signer, context) =
            body.split_first_chunk::<ID_BYTES>().ok_or(Failure::InvalidContext)?;
        let signer = NodeId::from_le_bytes(*signer);
        match self.tag(signer, key, body) {
            Some(tag) if tag.as_ref()[..TAG_BYTES].ct_eq(claimed).into() => {
                codec::decode(context).or(Err(Failure::InvalidContext))
            }
            // It may be genuine, and from a member that this node has never met.
            None if self.peers.roster().borrow().members().contains(signer) => {
                Err(Failure::Unavailable)
            }
            _ => Err(Failure::InvalidContext),
        }
    }

    fn tag(&self, signer: NodeId, key: &Key, body: &[u8]) -> Option<hmac::Tag> {
        let secret =
            hmac::Key::new(hmac::HMAC_SHA256, &self.peers.directory.disk(signer)?.0.to_le_bytes());
        Some(hmac::sign(&secret, &codec::encode(&(key, body))))
    }
}
