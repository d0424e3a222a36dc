-- The functions that users call. Names that start with agisdb_ are their parts.

-- The robust scatter estimate: the standard deviation, for a normal distribution.
CREATE OR REPLACE TEMP MACRO agisdb_deciles(x) AS
    quantile_cont(CASE WHEN isfinite(x::DOUBLE) THEN x::DOUBLE END, [0.1, 0.9]);
CREATE OR REPLACE TEMP MACRO rse(x) AS 0.390152 * (agisdb_deciles(x)[2] - agisdb_deciles(x)[1]);

CREATE OR REPLACE TEMP MACRO julian_year(obs_time_tcb) AS 2010 + obs_time_tcb::DOUBLE / 31557600e9;
CREATE OR REPLACE TEMP MACRO obs_time(year) AS ((year::DOUBLE - 2010) * 31557600e9)::BIGINT;

-- A direction in the triad of another: towards its east, towards its north, and along it.
CREATE OR REPLACE TEMP MACRO agisdb_east(ra, dec, ra0) AS cos(radians(dec)) * sin(radians(ra::DOUBLE - ra0));
CREATE OR REPLACE TEMP MACRO agisdb_north(ra, dec, ra0, dec0) AS
    sin(radians(dec)) * cos(radians(dec0)) - cos(radians(dec)) * sin(radians(dec0)) * cos(radians(ra::DOUBLE - ra0));
CREATE OR REPLACE TEMP MACRO agisdb_along(ra, dec, ra0, dec0) AS
    sin(radians(dec)) * sin(radians(dec0)) + cos(radians(dec)) * cos(radians(dec0)) * cos(radians(ra::DOUBLE - ra0));

CREATE OR REPLACE TEMP MACRO angular_separation(ra1, dec1, ra2, dec2) AS degrees(atan2(
    sqrt(agisdb_east(ra1, dec1, ra2) ** 2 + agisdb_north(ra1, dec1, ra2, dec2) ** 2),
    agisdb_along(ra1, dec1, ra2, dec2)));

-- The longitude about a pole (ra0, dec0), in a system where the celestial pole has the longitude lon0.
CREATE OR REPLACE TEMP MACRO agisdb_longitude(ra, dec, ra0, dec0, lon0) AS
    (360 + lon0 - degrees(atan2(agisdb_east(ra, dec, ra0), agisdb_north(ra, dec, ra0, dec0)))) % 360;

-- The galactic system of the Hipparcos and Gaia catalogues.
CREATE OR REPLACE TEMP MACRO galactic_longitude(ra, dec) AS agisdb_longitude(ra, dec, 192.85948, 27.12825, 122.93192);
CREATE OR REPLACE TEMP MACRO galactic_latitude(ra, dec) AS 90 - angular_separation(ra, dec, 192.85948, 27.12825);

-- The ecliptic of the Gaia archive: an obliquity of 84381.411 arcsec, and an equinox at ra = -55.42 mas.
CREATE OR REPLACE TEMP MACRO ecliptic_longitude(ra, dec) AS
    agisdb_longitude(ra, dec, 270 - 0.05542 / 3600, 90 - 84381.411 / 3600, 90);
CREATE OR REPLACE TEMP MACRO ecliptic_latitude(ra, dec) AS
    90 - angular_separation(ra, dec, 270 - 0.05542 / 3600, 90 - 84381.411 / 3600);

CREATE OR REPLACE TEMP MACRO healpix(ra, dec, level) AS agisdb_healpix(ra::DOUBLE, dec::DOUBLE, level::DOUBLE);

CREATE OR REPLACE TEMP MACRO companion_mass(mass_function, star_mass, flux_ratio := 0) AS
    agisdb_mass(mass_function::DOUBLE, star_mass::DOUBLE, 0, 0, flux_ratio::DOUBLE)['value'];
CREATE OR REPLACE TEMP MACRO companion_mass_error(mass_function, star_mass, mass_function_error, star_mass_error,
                                                  flux_ratio := 0) AS
    agisdb_mass(mass_function::DOUBLE, star_mass::DOUBLE, mass_function_error::DOUBLE, star_mass_error::DOUBLE,
                flux_ratio::DOUBLE)['error'];

CREATE OR REPLACE TEMP MACRO locate_image(samples, lsf, oversampling := 1, read_noise := 0) AS
    agisdb_locate_image(samples::DOUBLE[], lsf::DOUBLE[], oversampling::DOUBLE, read_noise::DOUBLE);
