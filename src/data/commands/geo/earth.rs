//! Points on the earth, and the scores that stand for them in a sorted set.
//!
//! A score is a geohash: 26 bits of longitude and 26 of latitude, by turns. Its first bits name a cell
//! of a coarser grid, so the points of any such cell are one range of scores. The grid, and the radius
//! of the earth, are those of Redis.

use std::ops::Range;

pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;
const RADIUS_METRES: f64 = 6_372_797.560_856;
const BITS: u32 = 26;
const CELLS: f64 = (1 << BITS) as f64;

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// In metres.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// Which of the finest cells an angle from `-max` to `max` is in.
fn cell(angle: f64, max: f64) -> i64 {
    ((angle + max) / (2.0 * max) * CELLS).floor() as i64
}

fn centre(cell: u64, max: f64) -> f64 {
    let edge = |cell: u64| -max + cell as f64 / CELLS * (2.0 * max);
    ((edge(cell) + edge(cell + 1)) / 2.0).clamp(-max, max)
}

fn interleave(column: i64, row: i64) -> u64 {
    let pair = |at: u32| ((column >> at & 1) << 1 | row >> at & 1) << (2 * at);
    (0..=BITS).map(pair).sum::<i64>() as u64
}

impl Point {
    pub fn from_score(score: f64) -> Self {
        let every_other = |bits: u64| (0..32).map(|at| (bits >> (2 * at) & 1) << at).sum();
        Self {
            longitude: centre(every_other(score as u64 >> 1), MAX_LONGITUDE),
            latitude: centre(every_other(score as u64), MAX_LATITUDE),
        }
    }

    pub fn score(self) -> f64 {
        interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, MAX_LATITUDE)) as f64
    }

    /// The standard geohash, whose grid reaches the poles. Redis pads it with a zero.
    pub fn geohash(self) -> Vec<u8> {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = interleave(cell(self.longitude, MAX_LONGITUDE), cell(self.latitude, 90.0));
        (1..=10)
            .map(|at| DIGITS[(bits >> (2 * BITS - 5 * at)) as usize % 32])
            .chain([b'0'])
            .collect()
    }

    /// In metres, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return RADIUS_METRES * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        2.0 * RADIUS_METRES
            * (along * along + from.cos() * to.cos() * across * across).sqrt().asin()
    }
}

impl Shape {
    /// A box is measured along the meridian, and across at the point's own latitude.
    pub fn contains(self, centre: Point, point: Point) -> bool {
        let corner = Point { longitude: centre.longitude, ..point };
        match self {
            Self::Circle { radius } => centre.distance(point) <= radius,
            Self::Box { width, height } => {
                centre.distance(corner) <= height / 2.0 && point.distance(corner) <= width / 2.0
            }
        }
    }

    /// How many degrees the shape reaches from its centre, across and along the meridian.
    fn reach(self, centre: Point) -> (f64, f64) {
        let (across, along) = match self {
            Self::Circle { radius } => (radius, radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let along = (along / RADIUS_METRES).to_degrees().min(180.0);
        // A distance spans the most longitude on the parallel that is nearest to a pole.
        let parallel = (centre.latitude.abs() + along).min(MAX_LATITUDE).to_radians().cos();
        let half_angle = (across / RADIUS_METRES / 2.0).min(std::f64::consts::FRAC_PI_2);
        (2.0 * (half_angle.sin() / parallel).min(1.0).asin().to_degrees(), along)
    }

    /// Some ranges of scores that hold every point of the shape, in order.
    pub fn cover(self, centre: Point) -> Vec<Range<f64>> {
        /// The grid is the finest in which the shape spans no more cells than this, each way.
        const MAX_SPAN: i64 = 4;
        let (across, along) = self.reach(centre);
        // One more on each side, against rounding.
        let span =
            |at: f64, reach: f64, max| (cell(at - reach, max) - 1, cell(at + reach, max) + 1);
        let (west, east) = span(centre.longitude, across, MAX_LONGITUDE);
        let (south, north) = span(centre.latitude, along, MAX_LATITUDE);
        let (south, north) = (south.max(0), north.min((1 << BITS) - 1));

        let is_coarse = |shift: &u32| (east - west).max(north - south) >> shift < MAX_SPAN - 1;
        let shift = (0..BITS).find(is_coarse).unwrap_or(BITS);
        let columns = (west >> shift..=east >> shift).map(|it| it.rem_euclid(1 << (BITS - shift)));
        let rows = south >> shift..=north >> shift;
        let mut cells: Vec<_> = columns
            .flat_map(|column| rows.clone().map(move |row| interleave(column, row)))
            .collect();
        cells.sort_unstable();
        cells.dedup();
        let score = |cell: u64| (cell << (2 * shift)) as f64;
        cells.into_iter().map(|cell| score(cell)..score(cell + 1)).collect()
    }
}
