//! What a request gives for its route's parameters. Nothing is ever ignored, so that a typo cannot
//! weaken a request.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;

use bytes::Bytes;
use hyper::HeaderMap;
use percent_encoding::percent_decode_str;

use super::Problem;
use super::parameters::{self, Parameter, Place};
use crate::types::{Consistency, Database, Durability, Key, MAX_KEY_BYTES};
use crate::wire;

/// Each of these makes a write conditional or partial, so ignoring it would do harm.
const WEIGHTY_HEADERS: [&str; 5] =
    ["if-match", "if-none-match", "if-unmodified-since", "content-range", "ratchet-context"];

pub struct Arguments<'a>(Vec<(&'static Parameter, Cow<'a, [u8]>)>);

impl<'a> Arguments<'a> {
    /// `rest` is what follows the route's path.
    pub fn parse(
        parameters: &[&'static Parameter],
        rest: &'a str,
        query: Option<&'a str>,
        headers: &'a HeaderMap,
    ) -> Result<Self, Problem> {
        let at = |place| parameters.iter().copied().filter(move |it| it.place == place);
        let mut arguments = Self(Vec::new());
        if let Some(parameter) = at(Place::Path).next() {
            arguments.add(parameter, decode(rest).ok_or(Problem::BrokenEscape)?)?;
        }
        for pair in query.iter().flat_map(|query| query.split('&')).filter(|it| !it.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = Cow::from(percent_decode_str(name));
            let Some(parameter) = at(Place::Query).find(|it| *it.name.as_bytes() == *name) else {
                return Err(unknown(&name, at(Place::Query).map(|it| it.name).collect()));
            };
            // As in a form, since that is how clients' libraries write a space.
            let decoded = match value.contains('+') {
                true => decode(&value.replace('+', " ")).map(|it| it.into_owned().into()),
                false => decode(value),
            };
            let broken = || invalid(parameter, value.as_bytes(), "write a percent sign as %25");
            arguments.add(parameter, decoded.ok_or_else(broken)?)?;
        }
        for parameter in at(Place::Header) {
            for value in headers.get_all(parameter.name) {
                arguments.add(parameter, value.as_bytes().into())?;
            }
        }
        Ok(arguments)
    }

    fn add(&mut self, parameter: &'static Parameter, value: Cow<'a, [u8]>) -> Result<(), Problem> {
        if self.bytes(parameter).is_some() {
            return Err(Problem::InvalidParameter(format!("give `{}` only once", parameter.name)));
        }
        self.0.push((parameter, value));
        Ok(())
    }

    pub fn bytes(&self, parameter: &Parameter) -> Option<&[u8]> {
        self.0.iter().find(|it| std::ptr::eq(it.0, parameter)).map(|it| &*it.1)
    }

    /// The error of `parse` says what would be taken.
    pub fn parse_with<T, E: Display>(
        &self,
        parameter: &Parameter,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let Some(value) = self.bytes(parameter) else { return Ok(None) };
        let parsed = parse(&String::from_utf8_lossy(value));
        parsed.map(Some).map_err(|remedy| invalid(parameter, value, remedy))
    }

    pub fn get<T: FromStr<Err: Display>>(
        &self,
        parameter: &Parameter,
    ) -> Result<Option<T>, Problem> {
        self.parse_with(parameter, str::parse)
    }

    pub fn key(&self) -> Result<Key, Problem> {
        Ok(Key::copy_of(self.bytes(&parameters::KEY).unwrap_or_default())?)
    }

    /// A key, or the start of one. Empty if it is left out.
    pub fn bound(&self, parameter: &Parameter) -> Result<Bytes, Problem> {
        match self.bytes(parameter).unwrap_or_default() {
            bytes if bytes.len() > MAX_KEY_BYTES => Err(Problem::KeyTooLong(bytes.len())),
            bytes => Ok(Bytes::copy_from_slice(bytes)),
        }
    }

    pub fn database(&self) -> Result<Database, Problem> {
        Ok(self.get(&parameters::DB)?.unwrap_or_default())
    }

    pub fn shows_collections(&self) -> Result<bool, Problem> {
        let choose = |text: &str| wire::choose(parameters::TYPE_CHOICES, text);
        Ok(self.parse_with(&parameters::TYPES, choose)?.unwrap_or(false))
    }

    pub fn durability(&self) -> Result<Option<Durability>, Problem> {
        self.parse_with(&parameters::DURABILITY, |text| wire::choose(wire::DURABILITY, text))
    }

    pub fn consistency(&self) -> Result<Consistency, Problem> {
        let choose = |text: &str| wire::choose(wire::CONSISTENCY, text);
        Ok(self.parse_with(&parameters::CONSISTENCY, choose)?.unwrap_or_default())
    }
}

pub fn check_headers_of_write(
    parameters: &[&Parameter],
    headers: &HeaderMap,
) -> Result<(), Problem> {
    let taken = |name: &str| parameters.iter().any(|it| it.name.eq_ignore_ascii_case(name));
    for name in headers.keys() {
        if let Some(name) = WEIGHTY_HEADERS.into_iter().find(|&it| it == name && !taken(it)) {
            return Err(Problem::UnsupportedHeader(name));
        }
    }
    Ok(())
}

/// Once, and with no normalising.
fn decode(encoded: &str) -> Option<Cow<'_, [u8]>> {
    // The decoder would pass a broken escape through, making `%zz` and `%25zz` the same key.
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    encoded.split('%').skip(1).all(is_escape).then(|| percent_decode_str(encoded).into())
}

fn unknown(name: &[u8], known: Vec<&str>) -> Problem {
    let takes =
        if known.is_empty() { "takes none".into() } else { format!("takes: {}", known.join(", ")) };
    let name = excerpt(name);
    Problem::InvalidParameter(format!("`{name}` is not a parameter of this request, which {takes}"))
}

fn invalid(parameter: &Parameter, value: &[u8], remedy: impl Display) -> Problem {
    let (name, value) = (parameter.name, excerpt(value));
    Problem::InvalidParameter(format!("`{name}` cannot be `{value}`; {remedy}"))
}

pub fn excerpt(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).chars().take(64).collect()
}
