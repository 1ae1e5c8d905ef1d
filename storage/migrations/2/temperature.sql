ALTER TABLE epochs ADD COLUMN temperature REAL;  -- of the skin, in degrees Celsius
