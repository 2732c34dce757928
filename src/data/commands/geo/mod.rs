//! The commands that keep places in a sorted set.

mod earth;
pub mod search;

use bytes::Bytes;

use self::earth::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use super::arguments::{double, lowercase};
use super::sorted_sets::Adding;
use super::{Class, Error, Outcome};
use crate::data::collections::{Member, SortedSet};
use crate::data::double::without_trailing_zeros;
use crate::data::{Reply, View};

fn point(longitude: &[u8], latitude: &[u8]) -> Result<Point, Reply> {
    let (longitude, latitude) = (double(longitude)?, double(latitude)?);
    if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
        return Err(Reply::error(format_args!(
            "ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
        )));
    }
    Ok(Point { longitude, latitude })
}

/// The length of a unit, in metres.
fn unit(name: &[u8]) -> Result<f64, Reply> {
    match &*lowercase(name) {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => Err(Reply::error("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn coordinates(Point { longitude, latitude }: Point) -> Reply {
    let degrees =
        |angle: f64| Reply::Decimal(without_trailing_zeros(&format!("{angle:.17}")).into());
    Reply::array([longitude, latitude].map(degrees))
}

fn distance(units: f64) -> Reply {
    Reply::bulk(format!("{units:.4}"))
}

fn adding(arguments: &[Bytes]) -> (Adding, &[Bytes]) {
    Adding::parse(&arguments[1..], &["nx", "xx", "ch"])
}

pub fn class_of_geoadd(arguments: &[Bytes]) -> Class {
    adding(arguments).0.class().max(Class::Counted)
}

pub fn geoadd(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (adding, rest) = adding(arguments);
    let (places @ [_, ..], [], false) =
        (rest.as_chunks().0, rest.as_chunks::<3>().1, adding.only_new && adding.only_existing)
    else {
        return Err(Reply::syntax_error().into());
    };
    let member = |[longitude, latitude, name]: &[Bytes; 3]| {
        Ok(Member { name: name.clone(), score: point(longitude, latitude)?.score() })
    };
    adding.run(view, &arguments[0], places.iter().map(member).collect::<Result<_, Reply>>()?)
}

fn locate(view: &mut View, key: &Bytes, names: &[Bytes]) -> Result<Vec<Option<Point>>, Error> {
    let mut set = SortedSet::open(view, key)?;
    Ok(view.map(names, |view, name| Ok(set.score(view, name)?.map(Point::from_score)))?)
}

pub fn geopos(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let points = locate(view, &arguments[0], &arguments[1..])?.into_iter();
    Ok(Reply::array(points.map(|point| point.map_or(Reply::NullArray, coordinates))))
}

pub fn geohash(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let points = locate(view, &arguments[0], &arguments[1..])?.into_iter();
    Ok(Reply::array(points.map(|point| Reply::optional(point.map(|it| it.geohash().into())))))
}

pub fn geodist(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let unit = match &arguments[3..] {
        [] => 1.0,
        [name] => unit(name)?,
        _ => return Err(Reply::syntax_error().into()),
    };
    Ok(match locate(view, &arguments[0], &arguments[1..3])?[..] {
        [Some(one), Some(other)] => distance(one.distance(other) / unit),
        _ => Reply::Null,
    })
}
