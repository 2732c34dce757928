//! Keys and parameters from a request's target. Nothing in it is ever ignored, so that a typo
//! cannot weaken a request.

use std::borrow::Cow;

use bytes::Bytes;
use percent_encoding::percent_decode_str;

use super::Problem;
use crate::cad::{Index, Key};

/// Percent-decoded once, and never normalised.
pub fn key(encoded: &str) -> Result<Key, Problem> {
    // The decoder would pass a broken escape through, making `%zz` and `%25zz` the same key.
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Problem::BrokenEscape);
    }
    let bytes = Cow::from(percent_decode_str(encoded)).into_owned();
    Ok(Key::try_from(Bytes::from(bytes))?)
}

pub struct Parameter<'a> {
    name: &'static str,
    value: Option<Cow<'a, str>>,
}

/// Each of `names`, in that order. Any other name is an error, and so is a repeated one.
pub fn parameters<'a, const N: usize>(
    query: Option<&'a str>,
    names: [&'static str; N],
) -> Result<[Parameter<'a>; N], Problem> {
    let mut parameters = names.map(|name| Parameter { name, value: None });
    for pair in query.iter().flat_map(|query| query.split('&')).filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let [name, value] = [name, value].map(|it| percent_decode_str(it).decode_utf8_lossy());
        let Some(parameter) = parameters.iter_mut().find(|it| it.name == name) else {
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            let name = excerpt(&name);
            return Err(Problem::InvalidParameter(format!(
                "`{name}` is not a parameter of this request, which takes: {known}"
            )));
        };
        if parameter.value.replace(value).is_some() {
            return Err(Problem::InvalidParameter(format!("give `{name}` only once")));
        }
    }
    Ok(parameters)
}

impl Parameter<'_> {
    pub fn choice<T: Copy + Default>(&self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let Some(value) = &self.value else { return Ok(T::default()) };
        let chosen = choices.iter().find(|(name, _)| name == value);
        chosen.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            self.invalid(value, format_args!("the choices are: {}", names.join(", ")))
        })
    }

    pub fn index(&self) -> Result<Option<Index>, Problem> {
        let parse = |value: &str| value.parse().map_err(|error| self.invalid(value, error));
        self.value.as_deref().map(parse).transpose()
    }

    fn invalid(&self, value: &str, remedy: impl std::fmt::Display) -> Problem {
        let (name, value) = (self.name, excerpt(value));
        Problem::InvalidParameter(format!("`{name}` cannot be `{value}`; {remedy}"))
    }
}

fn excerpt(text: &str) -> String {
    text.chars().take(64).collect()
}
