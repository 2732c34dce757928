//! How many items to ask for at once, when only the replies tell how large they are.

/// What one round trip should bring.
pub const TARGET_BYTES: usize = 1 << 20;
/// Redis serves nobody else while it gathers a reply, so even small items come in limited numbers.
const MAX_ITEMS: usize = 2000;
const FIRST_ITEMS: usize = 64;
/// A few small items say little about the rest, so the count grows by at most this factor.
const MAX_GROWTH: usize = 4;

#[derive(Clone, Copy)]
pub struct Pace {
    pub items: usize,
}

impl Pace {
    pub const FIRST: Self = Self { items: FIRST_ITEMS };

    /// Adapts to a reply in which so many items took so many bytes.
    pub fn learn(&mut self, items: usize, bytes: usize) {
        if items > 0 {
            let fitting = items * TARGET_BYTES / bytes.max(1);
            self.items = fitting.clamp(1, MAX_ITEMS.min(MAX_GROWTH * self.items));
        }
    }

    /// Starts again from one item, after a reply that was too large. Returns whether that is fewer.
    pub fn back_off(&mut self) -> bool {
        std::mem::replace(&mut self.items, 1) > 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_grows_by_steps_and_falls_at_once() {
        let mut pace = Pace::FIRST;
        let counts = [10, 10, 10, 10, 100 << 10, 4 << 20, 10].map(|item_bytes| {
            pace.learn(pace.items, pace.items * item_bytes);
            pace.items
        });
        assert_eq!(counts, [256, 1024, 2000, 2000, 10, 1, 4]);
        assert_eq!([pace.back_off(), pace.back_off()], [true, false]);
    }
}
