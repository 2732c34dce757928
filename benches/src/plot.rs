//! Charts, as SVG.

use std::fs;
use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::statistics::Ratio;

const PANEL_PIXELS: (u32, u32) = (420, 290);
/// Told apart by most people who are colour-blind.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
];

/// Logarithmic, from the first tick to the last.
pub struct Axis {
    pub label: &'static str,
    pub ticks: Vec<f64>,
}

pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: &'static str,
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

pub fn draw(path: &Path, columns: usize, panels: &[Panel]) -> Result<()> {
    path.parent().into_iter().try_for_each(fs::create_dir_all)?;
    let rows = panels.len().div_ceil(columns);
    let size = (PANEL_PIXELS.0 * columns as u32, PANEL_PIXELS.1 * rows as u32);
    let root = SVGBackend::new(path, size).into_drawing_area();
    root.fill(&WHITE)?;
    for (area, Panel { title, x, y, lines }) in
        root.split_evenly((rows, columns)).iter().zip(panels)
    {
        let top = lines.iter().flat_map(|line| &line.1).map(|point| point.1).fold(0.0, f64::max);
        let span = x.ticks[0]..x.ticks[x.ticks.len() - 1];
        let mut chart = ChartBuilder::on(area)
            .caption(title, ("sans-serif", 17))
            .margin(14)
            .margin_right(24)
            .x_label_area_size(36)
            .y_label_area_size(48)
            .build_cartesian_2d(
                span.log_scale().with_key_points(x.ticks.clone()),
                0.0..top * 1.05,
            )?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x.label)
            .y_desc(*y)
            .y_labels(6)
            .max_light_lines(0)
            .label_style(("sans-serif", 14));
        mesh.x_label_formatter(&|tick| tick.to_string()).draw()?;
        for (at, ((name, points), colour)) in lines.iter().zip(COLOURS.iter().cycle()).enumerate() {
            // The first is widest, so that it shows under one that coincides with it.
            let style = colour.stroke_width(if at == 0 { 4 } else { 2 });
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::LowerRight).label_font(("sans-serif", 14));
        legend.background_style(WHITE.mix(0.8)).draw()?;
    }
    Ok(root.present()?)
}

pub struct Timeline {
    pub title: String,
    /// Each has a name, and points of seconds and milliseconds.
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

/// Latencies over time, one chart below another. Each has a line at every one of the `events`.
pub fn timelines(
    path: &Path,
    seconds: f64,
    events: &[(f64, String)],
    all: &[Timeline],
) -> Result<()> {
    const TICKS: [f64; 5] = [1.0, 10.0, 100.0, 1000.0, 10_000.0];
    path.parent().into_iter().try_for_each(fs::create_dir_all)?;
    let root = SVGBackend::new(path, (840, 220 * all.len() as u32)).into_drawing_area();
    root.fill(&WHITE)?;
    let (font, [bottom, .., top]) = (("sans-serif", 14), TICKS);
    for (area, Timeline { title, lines }) in root.split_evenly((all.len(), 1)).iter().zip(all) {
        let mut chart = ChartBuilder::on(area)
            .caption(title, ("sans-serif", 17))
            .margin(8)
            .margin_right(24)
            .x_label_area_size(36)
            .y_label_area_size(60)
            .build_cartesian_2d(
                0.0..seconds,
                (bottom..top).log_scale().with_key_points(TICKS.into()),
            )?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("seconds")
            .y_desc("milliseconds")
            .disable_x_mesh()
            .max_light_lines(0)
            .label_style(font);
        mesh.x_label_formatter(&|tick| tick.to_string())
            .y_label_formatter(&|tick| tick.to_string())
            .draw()?;
        for (at, name) in events {
            chart.draw_series([PathElement::new([(*at, bottom), (*at, top)], BLACK.mix(0.5))])?;
            chart.draw_series([
                EmptyElement::at((*at, top)) + Text::new(name.clone(), (4, 4), font)
            ])?;
        }
        for ((name, points), colour) in lines.iter().zip(COLOURS) {
            let dot = move |place| Circle::new(place, 2, colour.filled());
            let dots =
                chart.draw_series(points.iter().map(|&(x, y)| dot((x, y.clamp(bottom, top)))))?;
            dots.label(*name).legend(move |(x, y)| Circle::new((x + 12, y), 3, colour.filled()));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::UpperRight).label_font(font).draw()?;
    }
    Ok(root.present()?)
}

pub struct Bar {
    pub label: &'static str,
    pub ratio: Ratio,
}

/// One horizontal bar for each ratio, with its interval, and a line at 1.
pub fn bars(path: &Path, title: &str, bars: &[Bar]) -> Result<()> {
    const WIDTH: i32 = 820;
    const LEFT: i32 = 310;
    const TOP: i32 = 44;
    const ROW: i32 = 24;
    path.parent().into_iter().try_for_each(fs::create_dir_all)?;
    let bottom = TOP + ROW * bars.len() as i32;
    let root = SVGBackend::new(path, (WIDTH as u32, bottom as u32 + 30)).into_drawing_area();
    root.fill(&WHITE)?;
    let span = |bar: &Bar| bar.ratio.interval.unwrap_or([bar.ratio.mean; 2]);
    let longest = bars.iter().map(|bar| span(bar)[1]).fold(1.0, f64::max);
    let x = |ratio: f64| LEFT + (ratio / longest * f64::from(WIDTH - LEFT - 60)) as i32;
    let font = |size, side| TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center));

    root.draw_text(title, &font(21, HPos::Center), (WIDTH / 2, TOP / 2))?;
    root.draw(&PathElement::new(
        [(x(1.0), TOP), (x(1.0), bottom + 4)],
        COLOURS[1].stroke_width(2),
    ))?;
    root.draw_text("1", &font(17, HPos::Center), (x(1.0), bottom + 16))?;
    for (at, bar) in (0..).zip(bars) {
        let (y, [low, high]) = (TOP + ROW * at + ROW / 2, span(bar).map(x));
        root.draw_text(bar.label, &font(17, HPos::Right), (LEFT - 8, y))?;
        root.draw(&Rectangle::new(
            [(LEFT, y - 8), (x(bar.ratio.mean), y + 8)],
            COLOURS[0].filled(),
        ))?;
        root.draw(&PathElement::new([(low, y), (high, y)], BLACK.stroke_width(2)))?;
        root.draw_text(&format!("{:.2}", bar.ratio.mean), &font(17, HPos::Left), (high + 6, y))?;
    }
    Ok(root.present()?)
}
