//! Makes a collection from its elements, in one step or in several.

use super::Element;
use crate::cad::{Disclosure, Timestamp};
use crate::data::collections::stream::Group;
use crate::data::collections::{Body, Collection, Hash, List, Set, SortedSet, Stream};
use crate::data::{Abort, Kind, Miss, View};
use crate::types::Key;

/// With an `offset` of 0, the elements replace whatever the key holds. Otherwise they follow that
/// many in the collection that it holds. Doing the same again changes nothing, so a request whose
/// outcome is in doubt can be repeated.
pub fn put(
    view: &mut View,
    key: &Key,
    kind: Kind,
    offset: u64,
    elements: &[Element],
    deadline: Option<Timestamp>,
) -> Result<(), Miss> {
    let put = Put { key, offset, elements, deadline };
    match kind {
        Kind::String => Err(put.misfit()),
        Kind::List => put.run(view, |view, list: &mut List, element| {
            let Element::Value(value) = element else { return Err(put.misfit()) };
            list.splice(view, list.len()..list.len(), [value])
        }),
        Kind::Set => put.run(view, |view, set: &mut Set, element| {
            let Element::Value(name) = element else { return Err(put.misfit()) };
            set.with(view, |map, pager| map.add(pager, name, &[])).map(drop)
        }),
        Kind::Hash => put.run(view, |view, hash: &mut Hash, element| {
            let Element::Field { name, value } = element else { return Err(put.misfit()) };
            hash.with(view, |map, pager| map.put(pager, name, value)).map(drop)
        }),
        Kind::SortedSet => put.run(view, |view, set: &mut SortedSet, element| match element {
            Element::Member { name, score } if !score.0.is_nan() => {
                let old = set.score(view, name)?;
                set.put(view, name, old, score.0)
            }
            _ => Err(put.misfit()),
        }),
        Kind::Stream => put.run(view, |view, stream, element| put.in_stream(view, stream, element)),
    }
}

struct Put<'a> {
    key: &'a Key,
    offset: u64,
    elements: &'a [Element],
    deadline: Option<Timestamp>,
}

impl Put<'_> {
    fn misfit(&self) -> Miss {
        Abort::WrongType(self.key.clone()).into()
    }

    fn run<T: Body>(
        &self,
        view: &mut View,
        mut add: impl FnMut(&mut View, &mut Collection<T>, &Element) -> Result<(), Miss>,
    ) -> Result<(), Miss> {
        let mut collection = self.open(view)?;
        self.elements.iter().try_for_each(|element| add(view, &mut collection, element))?;
        collection.save_as(view, self.key, self.deadline)
    }

    fn open<T: Body>(&self, view: &mut View) -> Result<Collection<T>, Miss> {
        let name = &self.key.clone().into_bytes();
        if self.offset == 0 {
            return Ok(Collection::new(name));
        }
        view.disclose(Disclosure::Examined);
        let stored = |view: &mut View| {
            view.get(self.key)?
                .filter(|it| Kind::of(it.kind) == T::KIND)
                .ok_or_else(|| self.misfit())
        };
        if T::KIND == Kind::List {
            let mut list = List::decode(name, &stored(view)?)?;
            let repeated = Some(self.offset..list.len()).filter(|it| it.start <= it.end);
            list.remove(view, repeated.ok_or_else(|| self.misfit())?)?;
            list.save_as(view, self.key, self.deadline)?;
        }
        Collection::decode(name, &stored(view)?)
    }

    fn in_stream(
        &self,
        view: &mut View,
        stream: &mut Stream,
        element: &Element,
    ) -> Result<(), Miss> {
        let name = match element {
            Element::Entry { id, fields } if *id > stream.history().last_id => {
                return stream.append(view, *id, fields);
            }
            // It was put before, or else is out of order.
            Element::Entry { id, .. } if self.offset > 0 && stream.contains(view, *id)? => {
                return Ok(());
            }
            Element::History(history)
                if history.last_id >= stream.id_at(view, stream.len().saturating_sub(1))? =>
            {
                *stream.history() = *history;
                return Ok(());
            }
            Element::Group { name, .. }
            | Element::Consumer { group: name, .. }
            | Element::Pending { group: name, .. } => name,
            _ => return Err(self.misfit()),
        };
        let group = match (element, stream.group(view, name)?) {
            (&Element::Group { last_delivered_id, entries_read, .. }, None) => {
                Group::new(last_delivered_id, entries_read)
            }
            (Element::Group { .. }, Some(group)) => group,
            (Element::Consumer { name, seen_at_millis, .. }, Some(mut group)) => {
                group.see(&mut stream.pager(view), name, *seen_at_millis).map(|()| group)?
            }
            (Element::Pending { id, delivery, .. }, Some(mut group)) => {
                group.deliver(&mut stream.pager(view), *id, delivery).map(|()| group)?
            }
            _ => return Err(self.misfit()),
        };
        stream.put_group(view, name, &group)
    }
}
