//! What the command line needs to show collections and to copy them. Programs use them through the
//! Redis protocol.

use super::target::Target;
use super::{Client, Consistency, Error};
use crate::wire;

impl Client {
    /// A page of a collection's elements. `None` if the key is missing.
    pub(crate) async fn elements(
        &self,
        key: &[u8],
        cursor: Option<&str>,
        consistency: Consistency,
    ) -> Result<Option<wire::Elements>, Error> {
        let target =
            Target::new("/v1/elements/", key).database(self.database).bytes("cursor", cursor);
        let send = |call| async move { self.json(&call).await };
        match self.reflecting(Some(consistency), None, target, send).await {
            Err(Error::Rejected { code, .. }) if code == "not_found" => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}
