//! GEOSEARCH, and the older GEORADIUS.

use bytes::Bytes;

use super::earth::{Point, Shape};
use super::{coordinates, distance, point, unit};
use crate::data::collections::{GO_ON, Member, SortedSet, Walk, stop_if};
use crate::data::commands::arguments::{integer, lowercase};
use crate::data::commands::sorted_sets::store;
use crate::data::commands::{Class, Error, Outcome};
use crate::data::{Double, Miss, Reply, View, refuse};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Point>,
    is_from_member: bool,
    shape: Option<Shape>,
    /// In metres.
    unit: f64,
    count: Option<usize>,
    /// Any places will do to make up the count, and not just the nearest.
    takes_any: bool,
    is_descending: Option<bool>,
    with_distance: bool,
    with_score: bool,
    with_coordinates: bool,
    target: Option<&'a Bytes>,
    stores_distance: bool,
}

/// A member, and its distance in the query's unit.
type Found = (Member, f64);

fn length(text: &[u8], what: &str) -> Result<f64, Reply> {
    Double::parse(text).ok_or_else(|| Reply::error(format_args!("ERR need numeric {what}")))
}

impl<'a> Query<'a> {
    fn centre_on_member(
        &mut self,
        view: &mut View,
        set: &mut SortedSet,
        name: &[u8],
    ) -> Result<(), Error> {
        let score = set.score(view, name)?;
        if score.is_none() && set.exists() {
            return refuse("ERR could not decode requested zset member");
        }
        (self.centre, self.is_from_member) =
            (Some(Point::from_score(score.unwrap_or_default())), true);
        Ok(())
    }

    fn set_radius(&mut self, radius: &[u8], unit_name: &[u8]) -> Result<(), Error> {
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return refuse("ERR radius cannot be negative");
        }
        self.unit = unit(unit_name)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit_name: &[u8]) -> Result<(), Error> {
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return refuse("ERR height or width cannot be negative");
        }
        self.unit = unit(unit_name)?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    /// Takes the first option off `options`.
    fn take_option(
        &mut self,
        view: &mut View,
        set: &mut SortedSet,
        form: Form,
        options: &mut &'a [Bytes],
    ) -> Result<(), Error> {
        let is_search = !matches!(form, Form::Radius { .. });
        let may_store = matches!(form, Form::Radius { may_store: true, .. });
        let (option, mut rest) = (lowercase(&options[0]), &options[1..]);
        match (&*option, rest) {
            ("withdist", _) => self.with_distance = true,
            ("withhash", _) => self.with_score = true,
            ("withcoord", _) => self.with_coordinates = true,
            ("any", _) => self.takes_any = true,
            ("asc" | "desc", _) => self.is_descending = Some(option == "desc"),
            ("count", [count, more @ ..]) => match integer(count)? {
                ..=0 => return refuse("ERR COUNT must be > 0"),
                count => (self.count, rest) = (Some(count as usize), more),
            },
            ("store" | "storedist", [target, more @ ..]) if may_store => {
                (self.target, self.stores_distance, rest) =
                    (Some(target), option == "storedist", more);
            }
            ("storedist", _) if form == Form::SearchStore => self.stores_distance = true,
            ("frommember", [name, more @ ..])
                if is_search && (self.centre.is_none() || self.is_from_member) =>
            {
                self.centre_on_member(view, set, name)?;
                rest = more;
            }
            ("fromlonlat", [longitude, latitude, more @ ..])
                if is_search && !self.is_from_member =>
            {
                (self.centre, rest) = (Some(point(longitude, latitude)?), more);
            }
            ("byradius", [radius, unit, more @ ..])
                if is_search && !matches!(self.shape, Some(Shape::Box { .. })) =>
            {
                self.set_radius(radius, unit)?;
                rest = more;
            }
            ("bybox", [width, height, unit, more @ ..])
                if is_search && !matches!(self.shape, Some(Shape::Circle { .. })) =>
            {
                self.set_box(width, height, unit)?;
                rest = more;
            }
            _ => return Err(Reply::syntax_error().into()),
        }
        *options = rest;
        Ok(())
    }

    fn has_details(&self) -> bool {
        self.with_distance || self.with_score || self.with_coordinates
    }

    fn check(&self, form: Form) -> Result<(Point, Shape), Error> {
        let name = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "GEOSEARCH" };
        match (self.centre, self.shape) {
            _ if self.target.is_some() && self.has_details() => {
                let what =
                    if form == Form::SearchStore { name } else { "STORE option in GEORADIUS" };
                refuse(format_args!(
                    "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
                ))
            }
            (None, _) => refuse(format_args!(
                "ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}"
            )),
            (_, None) => refuse(format_args!(
                "ERR exactly one of BYRADIUS and BYBOX can be specified for {name}"
            )),
            _ if self.takes_any && self.count.is_none() => {
                refuse("ERR the ANY argument requires COUNT argument")
            }
            (Some(centre), Some(shape)) => Ok((centre, shape)),
        }
    }

    fn find(
        &self,
        view: &mut View,
        set: &mut SortedSet,
        (centre, shape): (Point, Shape),
    ) -> Result<Vec<Found>, Miss> {
        let (enough, mut found) = (self.count.filter(|_| self.takes_any), Vec::new());
        view.each(shape.cover(centre), |view, scores| {
            if Some(found.len()) == enough {
                return Ok(());
            }
            let ranks =
                set.rank_of(view, scores.start, &[])?..set.rank_of(view, scores.end, &[])?;
            set.visit(view, Walk::over(ranks), |view, member| {
                view.spend(1)?;
                let point = Point::from_score(member.score);
                if !shape.contains(centre, point) {
                    return GO_ON;
                }
                view.hold(size_of::<Found>() + size_of::<[Reply; 4]>() + member.name.len())?;
                found.push((member, centre.distance(point) / self.unit));
                stop_if(Some(found.len()) == enough)
            })
        })?;
        let needs_nearest = self.count.is_some() && !self.takes_any;
        match self.is_descending.or(needs_nearest.then_some(false)) {
            Some(false) => found.sort_by(|one, other| one.1.total_cmp(&other.1)),
            Some(true) => found.sort_by(|one, other| other.1.total_cmp(&one.1)),
            None => {}
        }
        found.truncate(self.count.unwrap_or(usize::MAX));
        Ok(found)
    }

    fn show(&self, (Member { name, score }, units): Found) -> Reply {
        if !self.has_details() {
            return Reply::Bulk(name);
        }
        let details = [
            Some(Reply::Bulk(name)),
            self.with_distance.then(|| distance(units)),
            self.with_score.then_some(Reply::Integer(score as i64)),
            self.with_coordinates.then(|| coordinates(Point::from_score(score))),
        ];
        Reply::array(details.into_iter().flatten())
    }
}

pub fn class_of_georadius(arguments: &[Bytes]) -> Class {
    let stores = |word: &Bytes| matches!(&*lowercase(word), "store" | "storedist");
    if arguments[4..].iter().any(stores) { Class::Counted } else { Class::Read }
}

pub fn search(view: &mut View, arguments: &[Bytes], form: Form) -> Outcome {
    let (target, arguments) = arguments.split_at(usize::from(form == Form::SearchStore));
    let mut set = SortedSet::open(view, &arguments[0])?;
    let (mut query, mut options) =
        (Query { target: target.first(), ..Query::default() }, &arguments[1..]);
    if let Form::Radius { by_member, .. } = form {
        let (centre, rest) = options.split_at(if by_member { 1 } else { 2 });
        match centre {
            [longitude, latitude] => query.centre = Some(point(longitude, latitude)?),
            _ => query.centre_on_member(view, &mut set, &centre[0])?,
        }
        // Redis does not read the radius if there can be no such member.
        match by_member && !set.exists() {
            true => query.set_radius(b"0", b"m")?,
            false => query.set_radius(&rest[0], &rest[1])?,
        }
        options = &rest[2..];
    }
    while !options.is_empty() {
        query.take_option(view, &mut set, form, &mut options)?;
    }
    let found = query.find(view, &mut set, query.check(form)?)?.into_iter();
    let Some(target) = query.target else {
        return Ok(Reply::array(found.map(|it| query.show(it))));
    };
    let stored = |(member, score): Found| {
        if query.stores_distance { Member { score, ..member } } else { member }
    };
    let event = if matches!(form, Form::SearchStore) { "geosearchstore" } else { "georadiusstore" };
    store(view, target, found.map(stored).collect(), event)
}
